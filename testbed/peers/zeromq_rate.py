"""Stock ZeroMQ over PGM, as fast as it is told, with numbered messages of 100,000 bytes.

usage: zeromq_rate.py ENDPOINT send COUNT KBIT
       zeromq_rate.py ENDPOINT recv COUNT KBIT    prints the seconds from the first to the last
"""

import sys
import time

import zmq

SIZE = 100_000
WINDOW_KBIT = 256_000
LONGEST_RUN = 60
endpoint, role, count, rate = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
socket = zmq.Context().socket(zmq.PUB if role == "send" else zmq.SUB)
socket.rate = rate
socket.recovery_ivl = 1000 * WINDOW_KBIT // rate
socket.hwm = socket.linger = 0
socket.rcvbuf = socket.sndbuf = 4 << 20
socket.rcvtimeo = 3000
socket.connect(endpoint)

if role == "send":
    # Its first SPMs go ahead, so that the receiver knows where the stream starts.
    time.sleep(0.3)
    filler = bytes(SIZE - 4)
    for number in range(count):
        socket.send(number.to_bytes(4, "big") + filler, copy=False)
    time.sleep(LONGEST_RUN)
else:
    socket.subscribe(b"")
    for number in range(count):
        if socket.recv(copy=False).buffer[:4] != number.to_bytes(4, "big"):
            sys.exit(f"message {number} is missing")
        if number == 0:
            start = time.monotonic()
    print(time.monotonic() - start)

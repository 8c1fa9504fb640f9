"""Stock ZeroMQ over PGM, with numbered messages of 1000 bytes.

usage: zeromq.py ENDPOINT send COUNT              500 a second, then stays to repair
       zeromq.py ENDPOINT recv COUNT RECEIVERS    fails unless each gets them all, in order
"""

import sys
import time

import zmq

LONGEST_RUN = 120
endpoint, role, count = sys.argv[1], sys.argv[2], int(sys.argv[3])
context = zmq.Context()


def connect(kind):
    socket = context.socket(kind)
    socket.rate = 50_000
    socket.recovery_ivl = 20_000
    socket.multicast_hops = 8
    socket.hwm = socket.linger = 0
    socket.rcvbuf = 1 << 20
    socket.rcvtimeo = 30_000
    socket.connect(endpoint)
    return socket


def message(number):
    return number.to_bytes(4, "big") * 250


if role == "send":
    publisher = connect(zmq.PUB)
    # Its first SPMs go ahead, so that receivers know where the stream starts.
    time.sleep(0.3)
    for number in range(count):
        publisher.send(message(number))
        time.sleep(0.002)
    time.sleep(LONGEST_RUN)
else:
    subscribers = [connect(zmq.SUB) for _ in range(int(sys.argv[4]))]
    for subscriber in subscribers:
        subscriber.subscribe(b"")
    for number in range(count):
        for subscriber in subscribers:
            if subscriber.recv() != message(number):
                sys.exit(f"message {number} is missing")

"""Stock ZeroMQ over PGM, with numbered messages.

usage: zeromq.py ENDPOINT send COUNT [FIRST]      1000 bytes each, 500 a second; then stays to repair
       zeromq.py ENDPOINT burst COUNT             a full packet each, at 100 Mbit/s; then stays to repair
       zeromq.py ENDPOINT recv COUNT RECEIVERS    fails unless each gets them all, in order
       zeromq.py ENDPOINT tally COUNT RECEIVERS   prints how many the worst receiver has, as that grows
"""

import sys
import time

import zmq

LONGEST_RUN = 120
endpoint, role, count = sys.argv[1], sys.argv[2], int(sys.argv[3])
further = int(sys.argv[4]) if len(sys.argv) > 4 else 0
context = zmq.Context()


def connect(kind):
    socket = context.socket(kind)
    socket.rate = 100_000 if role in ("burst", "tally") else 50_000
    socket.recovery_ivl = 20_000
    socket.multicast_hops = 8
    socket.hwm = socket.linger = 0
    socket.rcvbuf = 1 << 20
    socket.rcvtimeo = 30_000
    socket.connect(endpoint)
    if kind == zmq.SUB:
        socket.subscribe(b"")
    return socket


def message(number, size=1000):
    return number.to_bytes(4, "big") * (size // 4)


def publish():
    publisher = connect(zmq.PUB)
    print("connected", file=sys.stderr, flush=True)
    # Its first SPMs go ahead, so that receivers know where the stream starts.
    time.sleep(0.3)
    for number in range(further, further + count):
        publisher.send(message(number, 1424 if role == "burst" else 1000))
        if role == "send":
            time.sleep(0.002)
    time.sleep(LONGEST_RUN)


def receive():
    subscribers = [connect(zmq.SUB) for _ in range(further)]
    for number in range(count):
        for subscriber in subscribers:
            if subscriber.recv() != message(number):
                sys.exit(f"message {number} is missing")


def tally():
    held = {connect(zmq.SUB): set() for _ in range(further)}
    poller, told, end = zmq.Poller(), 0, time.monotonic() + LONGEST_RUN
    for subscriber in held:
        poller.register(subscriber, zmq.POLLIN)
    while told < count and time.monotonic() < end:
        for subscriber, _ in poller.poll(1000):
            content = subscriber.recv()
            if content != content[:4] * (len(content) // 4):
                sys.exit("a message is damaged")
            held[subscriber].add(content[:4])
        fewest = min(map(len, held.values()))
        if fewest > told:
            told = fewest
            print(told, flush=True)


{"send": publish, "burst": publish, "recv": receive, "tally": tally}[role]()

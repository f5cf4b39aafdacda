"""Drives the proxy on the given loopback port with redis-py."""

import sys

import redis


def check(got, want):
    if got != want:
        raise AssertionError(f"got {got!r}, want {want!r}")


client = redis.Redis(host="127.0.0.1", port=int(sys.argv[1]))
run = client.execute_command

check(client.set("k", b"\x00\xff"), True)
check(client.get("k"), b"\x00\xff")
check(run("EXHSET", "x", "f", "v", "EX", 100), 1)
check(run("EXHGETWITHVER", "x", "f"), [b"v", 1])
check(sorted(client.scan_iter()), [b"k", b"x"])
check(client.info()["role"], "master")
check([int(entry["id"]) for entry in client.client_list()], [client.client_id()])
check(client.register_script("return redis.call('EXHGET', KEYS[1], 'f')")(keys=["x"]), b"v")

check(client.pipeline().incr("n").execute_command("EXHINCRBY", "x", "n", 5).execute(), [1, 5])
with client.pipeline() as pipe:
    pipe.watch("x")
    run("EXHSET", "x", "f", "w")
    pipe.multi()
    pipe.incr("n")
    try:
        check(pipe.execute(), "a WatchError")
    except redis.WatchError:
        check(client.get("n"), b"1")

with client.lock("lock", timeout=100):
    check(client.lock("lock").acquire(blocking=False), False)

client.rpush("list", "a")
check(client.blpop("list"), (b"list", b"a"))

subscription = client.pubsub()
subscription.psubscribe("tairhash@0@*")
messages = subscription.listen()
check(next(messages)["type"], "psubscribe")
run("EXHSET", "x", "brief", "v", "PX", 1)
check(next(messages)["data"], b"brief")

print("all passed")

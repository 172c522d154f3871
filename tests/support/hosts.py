"""Separate hosts on one machine: Linux namespaces, joined by a bridge that has no route out.

Each host has its own address, host name, /etc/hosts, process IDs, /dev/shm and temporary folder.
The bridge is made in the test's own network namespace, which must be that of `.ci/loopback-only`.
So the machine's network and its /etc/hosts are never changed.

A host's first process only waits for a pipe from the test to close. When it ends, the kernel kills
all of the host's other processes. So nothing is left even if the test's process is killed.
"""

import ctypes
import os
import shutil
import socket
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest

from gridmargin.infra.embedded import ray_home, short_temp_folder
from support.processes import PATIENCE_SECONDS, marked, running

BRIDGE = "gridmargin"
SUBNET = "192.0.2"  # reserved for examples, so that no real host has such an address
NAMESPACES = ["--net", "--uts", "--ipc", "--mount", "--pid"]
BOOT = """
name=$1 shared=$2
hostname "$name"
mount --bind "$shared/$name/hosts" /etc/hosts
mount --bind "$shared/$name/nsswitch.conf" /etc/nsswitch.conf
mount --types tmpfs tmpfs /dev/shm
mount --bind "$shared/$name" "$shared"
echo booted
cat >/dev/null
exit
"""


def ip(words, host=None):
    command = ["ip", *words.split()]
    subprocess.run(host.command(*command) if host else command, check=True)


class Host:
    """Every host's temporary folder has the same path, `temp`. The test sees it at `folder`."""

    def __init__(self, name, addresses, shared):
        self.name, self.address, self.mark = name, addresses[name], uuid.uuid4().hex
        self.temp, self.folder, self.log = shared, shared / name, shared / f"{name}.log"
        self._link, self._unshare, self._started = f"to-{name}", None, []
        self.folder.mkdir()
        # As Debian's installer writes it, the host's own name stands for a loopback address.
        known = {"localhost": "127.0.0.1"} | addresses | {name: "127.0.1.1"}
        (self.folder / "hosts").write_text("".join(f"{a} {n}\n" for n, a in known.items()))
        (self.folder / "nsswitch.conf").write_text("hosts: files\n")
        self._settings = ray_home(self.folder) | {"HOME": str(shared), "TMPDIR": str(shared)}
        self._settings["PREFECT_HOME"] = str(shared / "prefect")

    def power_on(self):
        unshare = ["unshare", *NAMESPACES, "--propagation=private", "--mount-proc", "--kill-child"]
        self._unshare = subprocess.Popen(
            [*unshare, "sh", "-ec", BOOT, "boot", self.name, self.temp],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._unshare.stdout.readline() == b"booted\n", f"{self.name} did not boot"
        [self._init] = psutil.Process(self._unshare.pid).children()
        # The same hardware address after a reboot keeps the other hosts' ARP entries valid.
        mac = f"02:00:00:00:00:{int(self.address.rpartition('.')[2]):02x}"
        ip(f"link add {self._link} type veth peer name eth0 address {mac} netns {self._init.pid}")
        ip(f"link set {self._link} master {BRIDGE} up")
        ip(f"address add {self.address}/24 dev eth0", self)
        ip("link set eth0 up", self)
        ip("link set lo up", self)

    def power_off(self):
        """The cable goes first, so that no other host is told that its connections have closed."""
        if not self._unshare:
            return
        subprocess.run(["ip", "link", "delete", self._link])
        self._unshare.communicate(timeout=PATIENCE_SECONDS)  # closes the first process's pipe
        while self._started:
            self._started.pop().wait(PATIENCE_SECONDS)
        self._unshare = None
        assert not self.processes()

    @contextmanager
    def unplugged(self):
        """Meanwhile, its packets are lost without any answer."""
        ip(f"link set {self._link} down")
        try:
            yield
        finally:
            ip(f"link set {self._link} up")

    def command(self, *words, user=None, group=None):
        """The command line that runs these words on the host."""
        identity = [f"--setuid={user}", f"--setgid={group}"] if user else []
        return ["nsenter", f"--target={self._init.pid}", *NAMESPACES, *identity, *words]

    def start(self, *words, **settings):
        """Starts a program in the host's temporary folder. Its output goes to `log`."""
        with self.log.open("a") as output:
            process = subprocess.Popen(
                self.command("env", f"--chdir={self.temp}", *words),
                env=marked(self.mark) | self._settings | settings,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C is for the test, which then turns the hosts off
            )
        self._started.append(process)
        return process

    def processes(self, title=""):
        return running(self.mark, title)

    def listen(self, port):
        """A socket at the host's address, for a server that the test runs in its own process."""

        def create():  # `setns` moves only this thread, which then ends
            with Path(f"/proc/{self._init.pid}/ns/net").open() as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
            return socket.create_server((self.address, port))

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(create).result()


@contextmanager
def separate_hosts(*names):
    """Yields the hosts, running and in the order of their names. The test can reach them all."""
    if not all(map(shutil.which, ("ip", "nsenter", "unshare"))):
        pytest.skip("it needs iproute2 and util-linux")
    if os.getuid() or [name for name, link in psutil.net_if_stats().items() if link.isup] != ["lo"]:
        pytest.skip("it runs only under .ci/loopback-only")
    addresses = {name: f"{SUBNET}.{number}" for number, name in enumerate(names, start=2)}
    with ExitStack() as stack:
        shared = Path(stack.enter_context(short_temp_folder()))
        ip(f"link add {BRIDGE} address 02:00:00:00:00:01 type bridge")
        stack.callback(ip, f"link delete {BRIDGE}")
        ip(f"address add {SUBNET}.1/24 dev {BRIDGE}")
        ip(f"link set {BRIDGE} up")
        hosts = [Host(name, addresses, shared) for name in names]
        for host in hosts:
            stack.callback(host.power_off)
            host.power_on()
        yield hosts

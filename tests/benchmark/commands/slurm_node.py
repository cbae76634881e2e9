"""Runs a command beside a real Slurm of one node, which lives in a temporary folder. `make test-slurm` uses it.

    python tests/benchmark/commands/slurm_node.py COMMAND [ARGUMENT ...]

The node has its own key and free ports on loopback, and runs as the user. Linux only.
"""

import contextlib
import ctypes
import getpass
import ipaddress
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DAEMONS = ("munged", "slurmctld", "slurmd")
CLIENTS = ("sbatch", "srun", "squeue", "scancel", "scontrol", "sinfo", "sacct")
# These could name another cluster, or change what a job asks for.
SITE_VARIABLES = ("SLURM", *(f"{name.upper()}_" for name in CLIENTS))
STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
PR_SET_CHILD_SUBREAPER = 36

# The node claims two cores and 16 GB, whatever the machine has. A requeued job waits for `cred_expire` seconds.
CONFIG = """
ClusterName=safeswarm-test
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=10
SlurmUser={user}
SlurmdUser={user}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
PlugStackConfig={folder}/plugstack.conf
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=node NodeHostname={host} NodeAddr={address} CPUs=2 RealMemory=16384
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
PartitionName=test Nodes=node Default=YES GraceTime=10
PartitionName=urgent Nodes=node PriorityTier=2
"""


def programs():
    """Where Slurm's programs are. The clients are those installed with the daemons, not a site's wrappers."""
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/local/sbin", "/usr/sbin"])
    found = {name: shutil.which(name, path=path) for name in DAEMONS}
    if found["slurmctld"]:
        path = Path(found["slurmctld"]).resolve().parents[1] / "bin"
    found |= {name: shutil.which(name, path=path) for name in CLIENTS}
    if missing := [name for name, program in found.items() if not program]:
        sys.exit(
            f"error: these tests need Slurm and MUNGE, and {', '.join(missing)} cannot be found. On Debian or Ubuntu:\n"
            "    sudo apt-get install slurmctld slurmd slurm-client munge"
        )
    return found


def loopback():
    """The address of this machine's name. Slurm listens either there or on every interface."""
    host, address = socket.gethostname(), "no address"
    with contextlib.suppress(OSError):
        if ipaddress.ip_address(address := socket.gethostbyname(host)).is_loopback:
            return address
    sys.exit(
        f"error: Slurm would listen on the address of {host}, which is {address} and not loopback. "
        "Run the tests in a container, as one made with `--network none --hostname localhost`"
    )


def free_ports(address):
    with socket.create_server((address, 0)) as first, socket.create_server((address, 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


def start(folder, found, address):
    """Start the node, and return the environment in which Slurm's commands reach it and no other."""
    for name in ("bin", "state", "spool"):
        (folder / name).mkdir()
    for name in CLIENTS:
        (folder / "bin" / name).symlink_to(found[name])
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    host, ports = socket.gethostname().partition(".")[0], free_ports(address)
    config = CONFIG.format(folder=folder, host=host, address=address, ports=ports, user=getpass.getuser())
    (folder / "slurm.conf").write_text(config)
    env = {name: value for name, value in os.environ.items() if not name.startswith(SITE_VARIABLES)}
    env |= {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": f"{folder / 'bin'}{os.pathsep}{env['PATH']}"}
    daemons = []

    def launch(name, *arguments):
        with (folder / f"{name}.out").open("w") as log:
            options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, "start_new_session": True}
            daemons.append(subprocess.Popen([found[name], *arguments], env=env, cwd=folder, **options))

    def wait(ready):
        deadline = time.monotonic() + 60
        while not ready():
            if time.monotonic() > deadline or any(daemon.poll() is not None for daemon in daemons):
                logs = "".join(f"\n{log.stem}:\n{log.read_text()}" for log in sorted(folder.glob("*.out")))
                sys.exit(f"error: the Slurm node did not start{logs}")
            time.sleep(0.2)

    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
    launch("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
    wait((folder / "munge.socket").exists)
    launch("slurmctld", "-D")
    launch("slurmd", "-D", "-N", "node")
    wait(lambda: subprocess.run(["sinfo", "-h", "-o%T"], env=env, capture_output=True).stdout.strip() == b"idle")
    return env


def children():
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == os.getpid():
                yield int(stat.parent.name)


def end_descendants():
    """Kill all that this process has started. Their orphans, such as slurmstepd and its jobs, become its children."""
    for number in STOPS:
        signal.signal(number, signal.SIG_IGN)
    while pids := list(children()):
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


def main(command):
    found, address = programs(), loopback()
    if ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0):
        sys.exit("error: this system would not let the node's processes be found and ended again")
    for number in STOPS:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder:
        try:
            process = subprocess.Popen(command, env=start(Path(folder), found, address))
            while (ended := os.wait())[0] != process.pid:  # this also reaps the orphans
                pass
            return os.waitstatus_to_exitcode(ended[1])
        finally:
            end_descendants()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]) if sys.argv[1:] else __doc__)

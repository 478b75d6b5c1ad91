"""Two processes run the example, and then one of them is killed.

JAX has no public setting for the address at which its CPU collectives listen: they take that of
the host's name. So this file runs itself as a supervisor, in namespaces whose only interface is
loopback and whose host name is 127.0.0.1, and starts both processes there.
"""

import json
import os
import runpy
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "distributed.py"
ISOLATED = ["unshare", "--map-root-user", "--net", "--uts"]
ADDRESS = "127.0.0.1:29500"
SECONDS_TO_SOLVE, SECONDS_TO_END = 400, 60


pytestmark = pytest.mark.slow


def estimated_error(params):
    import dynrb_jax as drb

    problem = drb.balance(drb.models.wave(32), params)
    solution = drb.solve(problem, params, [0, 1], rank=3, dt=0.25, method=drb.ProjectedRK(order=2))
    return drb.estimate_error(problem, params, solution, samples=32)


def work(folder, process):
    import jax

    jax.config.update("jax_enable_x64", True)
    example = runpy.run_path(str(EXAMPLE))
    params, mesh = example["connect"](ADDRESS, 2, process)
    variance, mean, gradient = example["study"](params, mesh)
    own = {name: x.addressable_data(0) for name, x in gradient.items()}
    own["error"] = estimated_error(params)
    np.savez(folder / f"{process}.npz", variance=variance, mean=mean, **own)
    (folder / f"{process}.done").touch()
    while True:
        jax.block_until_ready(example["study"](params, mesh))


def supervise(folder, victim):
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    socket.sethostname("127.0.0.1")
    command = [sys.executable, __file__, "work", folder]
    workers = [subprocess.Popen([*command, str(process)]) for process in range(2)]
    try:
        deadline = time.monotonic() + SECONDS_TO_SOLVE
        while len(list(folder.glob("*.done"))) < 2:
            assert all(worker.poll() is None for worker in workers), "a process failed"
            assert time.monotonic() < deadline, "the processes did not finish"
            time.sleep(0.2)
        listeners = [listening(worker.pid) for worker in workers]
        assert all(worker.poll() is None for worker in workers), "a process ended by itself"
        workers[victim].kill()
        try:
            code = workers[1 - victim].wait(SECONDS_TO_END)
        except subprocess.TimeoutExpired:
            code = None
        (folder / "report.json").write_text(json.dumps({"listeners": listeners, "code": code}))
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


def listening(pid):
    """The address and the port of each TCP socket on which a process listens."""
    owned = {os.path.realpath(fd).rsplit("/", 1)[-1] for fd in Path(f"/proc/{pid}/fd").iterdir()}
    found = []
    for table, family in (("tcp", socket.AF_INET), ("tcp6", socket.AF_INET6)):
        path = Path(f"/proc/{pid}/net/{table}")
        for line in path.read_text().splitlines()[1:] if path.exists() else []:
            _, local, _, state, *_, inode = line.split()[:10]
            if state == "0A" and f"socket:[{inode}]" in owned:
                address, port = local.split(":")
                packed = np.frombuffer(bytes.fromhex(address), ">u4").astype("=u4").tobytes()
                found.append((socket.inet_ntop(family, packed), int(port, 16)))
    return found


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    tools = all(map(shutil.which, ("unshare", "ip")))
    if not tools or subprocess.run([*ISOLATED, "true"], check=False).returncode:
        pytest.skip("needs a network namespace, to keep every listener on loopback")
    folder = tmp_path_factory.mktemp("processes")
    environment = {name: x for name, x in os.environ.items() if "_proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # Compiling takes nearly all the time.
    command = [*ISOLATED, sys.executable, __file__, "supervise", folder, "1"]
    with subprocess.Popen(command, env=environment, start_new_session=True) as supervisor:
        try:
            assert supervisor.wait(SECONDS_TO_SOLVE + SECONDS_TO_END + 30) == 0
        finally:
            if supervisor.poll() is None:
                os.killpg(supervisor.pid, signal.SIGKILL)
    return folder


@pytest.fixture
def report(folder):
    return json.loads((folder / "report.json").read_text())


def test_two_processes_give_the_result_and_the_gradient_of_one(folder):
    example = runpy.run_path(str(EXAMPLE))
    shares = [example["own_samples"](process) for process in range(2)]
    params = {name: np.concatenate([share[name] for share in shares]) for name in shares[0]}
    variance, mean, gradient = example["study"](params, None)
    assert all(np.abs(x).max() > 1e-4 for x in gradient.values())
    for process in range(2):
        own = {name: np.split(x, 2)[process] for name, x in gradient.items()}
        own["error"] = estimated_error(params)
        with np.load(folder / f"{process}.npz") as got:
            for name, wanted in {"variance": variance, "mean": mean, **own}.items():
                np.testing.assert_allclose(got[name], wanted, rtol=0, atol=1e-9, equal_nan=False)


def test_every_listener_is_on_loopback(report):
    first, second = report["listeners"]
    assert 29500 in [port for _, port in first]
    assert second, "the collectives' listener was not seen"
    assert {address for address, _ in first + second} <= {"127.0.0.1", "::ffff:127.0.0.1"}


def test_when_one_process_dies_the_other_ends_with_an_error(report):
    assert report["code"] not in (None, 0)


if __name__ == "__main__":
    {"work": work, "supervise": supervise}[sys.argv[1]](Path(sys.argv[2]), int(sys.argv[3]))

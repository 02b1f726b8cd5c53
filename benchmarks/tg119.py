"""TG-119 as whole processes, beside pyRadPlan in the same run, judged by the referee."""

import sys

from harness import SCRATCH, plan, protocol, referee, tg119_quality, tool

PROTOCOLS = {
    "protons": "tg119-protons",
    "photons": "tg119-photons",
    "carbon": "tg119-carbon-full-itp",
}


def compare(particle: str, protocol_name: str) -> None:
    plan("tg119", protocol(protocol_name))  # compiles the kernels
    # On both sides of the peer's run, since a shared computer's speed drifts.
    runs = [plan("tg119", protocol(protocol_name)) for _ in range(2)]
    peer = tool("pyradplan", "pyradplan_tg119.py", particle, SCRATCH / "peer.npz")
    runs += [plan("tg119", protocol(protocol_name)) for _ in range(3)]
    ours, out = sorted(runs, key=lambda one: one[0].seconds)[2]
    judged = referee("plan", out)
    print(f"pyRadPlan, {particle}: {peer}; {tg119_quality(SCRATCH / 'peer.npz')}")
    print(f"tpsbridge, median of {[round(one.seconds, 1) for one, _ in runs]}: {ours}")
    print(f"   {tg119_quality(out / 'RD.dcm')}")
    print(f"{peer.seconds / ours.seconds:.1f} times faster; {judged}")


if __name__ == "__main__":
    for particle in sys.argv[1:] or PROTOCOLS:
        compare(particle, PROTOCOLS[particle])

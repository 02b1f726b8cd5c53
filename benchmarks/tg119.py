"""TG-119 as whole processes, beside pyRadPlan in the same run, judged by the referee."""

import sys

from harness import SCRATCH, median_plan, plan, protocol, referee, tg119_quality, tool

PROTOCOLS = {
    "protons": "tg119-protons",
    "photons": "tg119-photons",
    "carbon": "tg119-carbon-full-itp",
}


def compare(particle: str, protocol_name: str) -> None:
    plan("tg119", protocol(protocol_name))  # compiles the kernels
    peer = tool("pyradplan", "pyradplan_tg119.py", particle, SCRATCH / "peer.npz")
    ours, out = median_plan("tg119", protocol(protocol_name))
    judged = referee("plan", out)
    print(f"pyRadPlan, {particle}: {peer}; {tg119_quality(SCRATCH / 'peer.npz')}")
    print(f"tpsbridge, median of 3: {ours}; {tg119_quality(out / 'RD.dcm')}")
    print(f"{peer.seconds / ours.seconds:.1f} times faster; {judged}")


if __name__ == "__main__":
    for particle in sys.argv[1:] or PROTOCOLS:
        compare(particle, PROTOCOLS[particle])

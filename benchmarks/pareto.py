"""The prostate's arc through `submit`, and its Pareto front beside the IMPT plan."""

from harness import SCRATCH, TPSBRIDGE, case, plan, protocol, referee, run, server_process, summary


def main() -> None:
    with server_process() as (_, address):
        submitted, out = plan("prostate", protocol("prostate-arc"), address)
    print(
        f"prostate-arc through submit: {submitted}; {summary(out)['goals']}\n  "
        f"{referee('plan', out)}"
    )
    impt = summary(plan("prostate", protocol("prostate-impt"))[1])
    print(f"prostate-impt: {impt['plan']['irradiation_s']} s, cost {impt['optimisation']['cost']}")
    out = SCRATCH / "front"
    searched = run(
        *TPSBRIDGE, "pareto", case("prostate"), "--protocol", protocol("prostate-arc"), "--out", out
    )
    print(f"pareto: {searched}")
    for one in summary(out)["pareto"]["points"]:
        faults = referee("plan", out / one["folder"])["faults"]
        print(
            f"  {one['irradiation_s']} s, cost {one['cost']}, goals met: {one['goals_met']}, "
            f"faults: {faults}"
        )


if __name__ == "__main__":
    main()

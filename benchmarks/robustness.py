"""The head case planned plainly and robustly, and the worst case of both."""

from harness import changed, plan, protocol, summary


def main() -> None:
    plain, _ = plan("head-proton", protocol("head-impt"))
    print(f"head-impt: {plain}")
    for name, optimise in (("plain, evaluated", False), ("head-robust", True)):
        timed, out = plan("head-proton", changed("head-robust", robustness={"optimise": optimise}))
        found = summary(out)
        print(f"{name}: {timed}, {timed.seconds / plain.seconds:.1f} times as long")
        for goal in found["robustness"]["goals"]:
            print(f"  {goal['goal']}: {goal['values'][0]:.2f}, at worst {goal['value']:.2f}")
        print(f"  mean dose of the body: {found['rois']['BODY']['mean_gy']:.2f} Gy")


if __name__ == "__main__":
    main()

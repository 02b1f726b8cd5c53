"""TG-119 protons with ten times the voxels, and with ten times the spots."""

from harness import changed, median_plan, plan, protocol, summary

_FINER = 10 ** (-1 / 3)
_SIZES = {
    "as it stands": {},
    "ten times the voxels": {"grid_mm": round(3 * _FINER, 2)},
    "ten times the spots": {"spots": {"spacing_mm": 1.53, "margin_mm": 6}},
}

if __name__ == "__main__":
    plan("tg119", protocol("tg119-protons"))  # compiles the kernels
    first = None
    for name, keys in _SIZES.items():
        timed, out = median_plan("tg119", changed("tg119-protons", **keys))
        first, found = first or timed, summary(out)
        print(
            f"{name}: {timed}, {timed.seconds / first.seconds:.1f} and "
            f"{timed.peak_gb / first.peak_gb:.1f} times; grid {found['protocol']['grid_mm']} mm, "
            f"{found['optimisation']['candidate_spots']:,} spots"
        )

"""Both proton engines against theory behind plates, and against SHIELD-HIT12A in a phantom."""

import dcpt
import plates
from harness import REFERENCE, SCRATCH, case

if __name__ == "__main__":
    plates.report(SCRATCH)
    dcpt.report(case("dcpt"), REFERENCE / "machines" / "linear-stopping-power.csv")

# One proton arc over the front of the head. `tpsbridge pareto` takes it too.
particle: proton
prescription: {roi: PTV, dose_gy: 54, fractions: 30}
arcs: [{start: 110, stop: 250, step: 10, direction: cc}]
grid_mm: 3
method: {name: arc, iterations: 30}
goals:
  - PTV D95% >= 51.3 Gy
  - PTV D2% <= 57.8 Gy
  - Brainstem Dmax <= 45 Gy

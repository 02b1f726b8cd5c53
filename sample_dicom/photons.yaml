# Step-and-shoot IMRT on the built-in linac, with a short search for better gantry angles.
particle: photon
prescription: {roi: PTV, dose_gy: 54, fractions: 30}
beams: [{gantry: 0}, {gantry: 72}, {gantry: 144}, {gantry: 216}, {gantry: 288}]
angle_search: {iterations: 30}
goals:
  - PTV D95% >= 51.3 Gy
  - PTV D2% <= 57.8 Gy
  - Brainstem Dmax <= 45 Gy

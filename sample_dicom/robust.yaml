# Protons that cover the target under set-up and range errors.
particle: proton
prescription: {roi: PTV, dose_gy: 54, fractions: 30}
beams: [{gantry: 90}, {gantry: 270}]
robustness: {setup_mm: 2, range_percent: 3}
goals:
  - PTV D95% >= 51.3 Gy

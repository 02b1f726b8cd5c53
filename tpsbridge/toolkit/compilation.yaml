# Between them, these protocols reach every kernel. The first gives the later ones a previous plan.
common:
  particle: proton
  prescription: {roi: PTV, dose_gy: 54, fractions: 30}
  beams: [90, 270]
  grid_mm: 6
  spots: {spacing_mm: 10, layer_spacing_mm: 8}
  method: {iterations: 10}
  goals: [PTV D95% >= 95 %, Brainstem Dmax <= 40 Gy]
kinds:
  IMPT:
    overrides: [{roi: Eye_L, material: water}]
    export_beam_doses: true
  a previous dose:
    previous: {dose: mimic, spots: true}
  robust IMPT:
    robustness: {setup_mm: 2, range_percent: 3}
    pursue_goals: false
  variable RBE:
    biology: {model: mcnamara, alpha_beta_gy: 3}
    pursue_goals: false
  Monte Carlo:
    method: {iterations: 10, protons_per_spot: 100}
    dose: {engine: monte-carlo, protons: 10000}
    pursue_goals: false
  beamlet-free optimisation:
    method: {name: beamlet-free, protons: 100000}
    dose: {engine: monte-carlo, protons: 10000}
  full ITP:
    spots: null
    method: {name: full-itp, spots: 100, sweeps: 10, iterations: 10}
    pursue_goals: false
  carbon:
    particle: carbon
    spots: null
    method: {name: full-itp, geometry: orbit, gantry_step: 120, spots: 100, sweeps: 10, iterations: 10}
    beams: null
    biology: {model: mkm}
    pursue_goals: false
  proton arcs:
    beams: null
    arcs: [{start: 60, stop: 120, step: 10, direction: cw}]
    method: {name: arc, iterations: 5}
    pursue_goals: false
  local search:
    beams: null
    arcs: [{start: 60, stop: 90, step: 10, direction: cw}]
    method: {name: arc, solver: local-search, iterations: 5}
    pursue_goals: false
  IMRT:
    particle: photon
    spots: null
    beams: [0, 120, 240]
    method: {iterations: 10, bixel_mm: 10}
    angle_search: {iterations: 2}
    pursue_goals: false
  VMAT:
    particle: photon
    spots: null
    beams: null
    arcs: [{start: 0, stop: 60, step: 4, direction: cw}]
    method: {name: vmat, iterations: 10}
    pursue_goals: false

# The observer as printed in Hashim (2021): constant gains, the paper's funnels, and every estimate starting at zero.
# It assumes that the same three or more landmarks are always in view. On a robot, use the default gains.
/**:
  ros__parameters:
    observer:
      gains: paper
      step: 0.005
    funnel:
      rate: 1.0
      bound: 0.001  # below the paper's own δ·ξ∞, which therefore decides
    paper:
      k_p: 3.0
      k_w: 3.0
      gamma: 10.0
      alpha: 0.05
      xi_infinity: 0.1
      opening_gain: 1.2
      opening_margin: 1.8

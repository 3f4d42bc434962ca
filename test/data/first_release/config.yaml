# Every parameter of commit 4c1b5c2, with the values of its ground_robot. Never to be edited.
/**:
  ros__parameters:
    map_frame: map
    base_frame: base_link
    odom_frame: odom
    publish_tf: true
    initial_pose: auto
    map: {load: '', save: '', save_period: 30.0, localize: false}
    motion:
      angular_source: auto
      linear_source: auto
      planar: true
      timeout: 1.0
      angular_noise: [0.005, 0.005, 0.005]
      linear_noise: [0.01, 0.01, 0.01]
      angular_slip: [0.05, 0.05, 0.05]
      linear_slip: [0.05, 0.05, 0.05]
      angular_bias: [0.01, 0.01, 0.01]
      linear_bias: [0.01, 0.01, 0.01]
      angular_bias_drift: [2.0e-05, 2.0e-05, 2.0e-05]
      linear_bias_drift: [5.0e-05, 5.0e-05, 5.0e-05]
      use_covariance: true
    sighting:
      topics: [landmarks]
      tag_frames: ['tag*:*', '[0-9]*h[0-9]*:*']
      range_noise: 0.02
      range_noise_growth: 0.005
      bearing_noise: 0.01
      max_range: 1000.0
      use_covariance: true
    funnel: {bound: 0.1, sigmas: 3.0, rate: 1.0, reopen_after: 2.0}
    gate: {sigmas: 6.0, relearn_after: 3.0}
    association: {radius: 3.0, sigmas: 4.0, confirm_after: 4}
    observer: {gains: scheduled, step: 0.005, history: 1.0}
    paper: {k_p: 3.0, k_w: 3.0, gamma: 10.0, alpha: 0.05, xi_infinity: 0.1, opening_gain: 1.2,
      opening_margin: 1.8}
    output: {marker_rate: 2.0}

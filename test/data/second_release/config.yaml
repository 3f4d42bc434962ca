# The parameters of a run of ppf-slam 0.1.0.
/**:
  ros__parameters:
    map_frame: "map"
    base_frame: "base_link"
    odom_frame: "odom"
    publish_tf: true
    transform_tolerance: 0.3
    publish_odom_tf: false
    initial_pose: "auto"
    map.load: ""
    map.save: ""
    map.save_period: 30.0
    map.localize: false
    motion.angular_source: "auto"
    motion.linear_source: "auto"
    motion.odometry_from: "auto"
    motion.planar: true
    motion.timeout: 1.0
    motion.angular_noise: [0.005, 0.005, 0.005]
    motion.linear_noise: [0.003, 0.003, 0.003]
    motion.angular_slip: [0.04, 0.04, 0.04]
    motion.linear_slip: [0.02, 0.02, 0.02]
    motion.angular_bias: [0.001, 0.001, 0.001]
    motion.linear_bias: [0.001, 0.001, 0.001]
    motion.angular_bias_drift: [0.00002, 0.00002, 0.00002]
    motion.linear_bias_drift: [0.00005, 0.00005, 0.00005]
    motion.gyro_noise: [0.001, 0.001, 0.001]
    motion.gyro_slip: [0.01, 0.01, 0.01]
    motion.gyro_bias: [0.01, 0.01, 0.01]
    motion.use_covariance: true
    sighting.topics: ["landmarks"]
    sighting.tag_frames: ["tag*:*", "[0-9]*h[0-9]*:*"]
    sighting.ignore: [""]
    sighting.id_prefix: ""
    sighting.use_ids: true
    sighting.range_noise: 0.01
    sighting.range_noise_growth: 0.003
    sighting.bearing_noise: 0.004
    sighting.max_range: 1000.0
    sighting.use_covariance: true
    calibration.learn: true
    calibration.scale_from: "sightings"
    calibration.file: ""
    calibration.speed_factor: "auto"
    calibration.turn_factor: "auto"
    calibration.turn_per_metre: "auto"
    calibration.gyro_factor: "auto"
    calibration.range_factor: "auto"
    calibration.sensors: [""]
    calibration.mounts: [""]
    calibration.delays: [""]
    calibration.tf_mounts: [""]
    refinement.enabled: true
    funnel.bound: 0.1
    funnel.sigmas: 3.0
    funnel.rate: 1.0
    funnel.reopen_after: 2.0
    gate.sigmas: 6.0
    gate.relearn_after: 3.0
    association.radius: 3.0
    association.sigmas: 4.0
    association.confirm_after: 4
    observer.gains: "scheduled"
    observer.step: 0.005
    observer.history: 1.0
    paper.k_p: 3.0
    paper.k_w: 3.0
    paper.gamma: 10.0
    paper.alpha: 0.05
    paper.xi_infinity: 0.1
    paper.opening_gain: 1.2
    paper.opening_margin: 1.8
    output.marker_rate: 2.0

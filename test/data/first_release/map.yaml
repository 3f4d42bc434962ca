version: 1
frame: "map"
"site": "hall 3"
landmarks:
  - {id: "door", position: [4.000003, 1.000101, 1.000000], sigma: [0.001000, 0.001000, 0.001000], sightings: 201, pinned: true, "class": "door", "orientation": "north"}
  - {id: 7, position: [2.999900, 5.000075, 0.500000], sigma: [0.001000, 0.001000, 0.001000], sightings: 201}
  - {id: "tag36h11:2", position: [-3.000075, 3.999921, 1.500000], sigma: [0.001000, 0.001000, 0.001000], sightings: 201}
  - {id: "007", position: [-3.999946, -1.000105, 1.000000], sigma: [0.001000, 0.001000, 0.001000], sightings: 201}
  - {id: 11, position: [0.000105, -3.000002, 0.200000], sigma: [0.001000, 0.001000, 0.001000], sightings: 201}
  - {id: 0, position: [0.999977, 2.000022, 0.000000], sigma: [0.001487, 0.001475, 0.001147], sightings: 198}
  - {id: 1, position: [-1.000148, 6.499976, 0.000000], sigma: [0.003103, 0.005282, 0.002764], sightings: 198}

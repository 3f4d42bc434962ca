version: 1
frame: "map"
"site": "Hall B"
landmarks:
  - {id: 0, position: [1.500000, -2.000000, 0.250000], sigma: [0.010000, 0.020000, 0.030000], sightings: 120}
  - {id: "tag36h11:4", position: [10000.125000, 3.000000, 1.000000], sigma: [0.005000, 0.005000, 0.005000], sightings: 1, pinned: true}
  - {id: "007", position: [0.000000, 4.000000, 1.000000], sigma: [0.020000, 0.020000, 0.020000], sightings: 9, "note": "Tür", "size": 0.16}

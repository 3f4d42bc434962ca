"""Recovery: what to do when sightings are refused again and again. Start at review.py.

| File | Job |
|---|---|
| outliers.py | Follows each landmark's refused sightings from frame to frame |
| review.py | Decides whether the pose, the wheels or the landmark is wrong |
| slip.py, moving.py | The tests and the actions for slipping wheels, and for a landmark that moves |
| relocalisation.py | Verifies a proposed pose, and jumps to it |
| by_orientation.py, by_pattern.py | Propose a pose from one tag, and with no ids. outliers.py proposes one by ids |
"""

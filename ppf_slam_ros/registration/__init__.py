"""Point set registration: the rigid motion that takes one set of points onto another.

`pattern` proposes correspondences where there are no ids, `verification` tests correspondences from any source, and
`rigid` has the least-squares fit beneath both that test and the merging of maps.
"""

"""Loop closure: which sightings of an id are of one landmark. Start at closing.py.

A *site* is one place at which an id has been seen, and the *main* one is that in the map. An id that turns up elsewhere
starts another. That stays *open* until it is merged with an older site, replaces it, or proves to be an outlier.
"""

"""Loop closure: which sightings of an id are of one landmark."""

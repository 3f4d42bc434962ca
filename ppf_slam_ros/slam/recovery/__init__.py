"""What refused sightings show, and relocalisation."""

"""Running the refiner: recording its input, and adopting its result."""

"""What is wrong with the robot or its set-up: one small check for each cause."""

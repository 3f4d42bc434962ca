"""What is wrong with the robot or its set-up, in the user's terms. refine/diagnosis/ does the testing."""

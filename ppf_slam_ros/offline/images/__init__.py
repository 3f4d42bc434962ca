"""Finding tags in pictures: image topics, videos and folders. This needs the `images` extra."""

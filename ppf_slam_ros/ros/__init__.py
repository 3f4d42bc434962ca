"""The only importer of rclpy: the nodes, and their publishers, subscriptions and diagnostics."""

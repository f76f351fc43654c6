"""What else a vehicle carries: further LiDARs, and wheel odometry."""

"""From estimated states to the expected ones ahead, their exact margins, and the models' inputs."""

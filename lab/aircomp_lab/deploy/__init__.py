"""What runs inside the containers of ``docker-compose.yml``: the link, a device and the runner."""

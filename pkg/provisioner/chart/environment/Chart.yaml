apiVersion: v2
name: environment
description: One Arbor Environment. arbor-provisioner installs it and sets every value.
# The provisioner replaces this with its own version.
version: 0.0.0

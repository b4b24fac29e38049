apiVersion: v2
name: arbor
description: A sharded Arbor installation
type: application
version: 0.1.0

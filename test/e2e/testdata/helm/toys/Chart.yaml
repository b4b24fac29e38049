apiVersion: v2
name: toys
description: A widget, its CRD, and the built-in kinds that a chart usually brings.
version: 1.0.0
kubeVersion: ">=1.30.0-0"

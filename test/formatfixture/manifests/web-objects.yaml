apiVersion: example.com/v1
kind: Widget
metadata: {name: first}
spec: {color: red}
---
apiVersion: example.org/v1
kind: Gadget
metadata: {name: first}
spec: {color: blue}
---
apiVersion: environments.arbor.dev/v1alpha1
kind: Environment
metadata: {name: first}
spec: {templateRef: {name: shell}, desiredStatus: Stopped}

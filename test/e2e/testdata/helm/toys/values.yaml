color: red
spare: false

# A row for each item. What is null is worked out from the file.
path: null
columns: null # the features
label: null # the column that names the items
encoding: null
separator: null
decimal: null
header: null
sheet: null
name: null

# A table or array with a row for each item. A key that is null is inferred from the file.
path: null
columns: null # the columns of features; * and ? are wildcards
label: null # the column that names the items
encoding: null
separator: null
decimal: null
header: null
sheet: null # a workbook's sheet
name: null # an object in an .rda file

# A table with a row for each point. A key that is null is inferred from the file.
path: null # by default the caveolae, an example that ships with torchdpp
columns: null # the columns of coordinates
realization: null # the column that splits rows into patterns
group: null # the column that splits the data into groups, each with its own model; for spatstat's marks, write marks
window: null # the region that was searched: [[lower, upper], ...], or a file with a polygon, such as GeoJSON
split_windows: null # true fits patterns apart if their windows differ; by default only a kernel's posterior does
project: false # true projects longitude and latitude to meters; or name a projection, like EPSG:32633
crs: null # the points' coordinate reference system, if the file has none or a wrong one
drop_duplicates: false # true keeps the first of equal points
jitter: null # the step to which the coordinates were rounded; each point is moved at random within its cell
holdout_every: null # 5 holds out the 5th, 10th, ... pattern of each group, to score the model
encoding: null
separator: null
decimal: null
header: null
sheet: null # a workbook's sheet
name: null # an object in an .rda file, or a map's layer
window_format: { encoding: null, separator: null, decimal: null, header: null, sheet: null, name: null }

name: cosine # the cosine of the angle between two items' features; for sample and select

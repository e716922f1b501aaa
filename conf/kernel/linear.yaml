name: linear # the inner product of two items' features; for sample and select

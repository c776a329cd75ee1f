NAME          SMALL
ROWS
 N  cost
 E  total
 L  cap
 G  floor
 E  band
COLUMNS
    wheat     cost      1.0            total     1.0
    wheat     cap       2.0            band      1.0
    maize     cost      2.0            total     1.0
    maize     floor     1.0            band      -1.0
    barley    total     1.0            cap       1.5
    barley    floor     1.0
RHS
    rhs       total     10.0           cap       12.5
    rhs       floor     2.0            band      1.0
RANGES
    range     cap       8.0            band      -4.0
BOUNDS
 UP bound     wheat     4.0
 MI bound     maize
 LO bound     barley    -1.5
ENDATA

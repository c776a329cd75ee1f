\ The polyhedron of small.mps, without its ranges.
Minimize
 cost: wheat + 2 maize + 0 barley
Subject To
 total: wheat + maize + barley = 10
 cap: 2 wheat + 1.5 barley <= 12.5
 floor: maize + barley >= 2
Bounds
 wheat <= 4
 maize free
 barley >= -1.5
End

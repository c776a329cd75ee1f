\ Three shares of a budget. They add up to 1, none is negative, and two more rules hold.
Minimize
 nothing: 0 stocks + 0 bonds + 0 cash
Subject To
 total: stocks + bonds + cash = 1
 balance: stocks - bonds <= 0.2
Bounds
 cash >= 0.05
End

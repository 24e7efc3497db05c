// A valley of about 1.3 by 0.8 km, between a ridge in the west and a river in the east.
x[] = {0, 180, 430, 700, 960, 1190, 1290, 1240, 1300, 1050, 790, 520, 240, 40, 70};
y[] = {150, 30, 70, 0, 60, 20, 250, 470, 700, 800, 730, 790, 720, 620, 380};
For n In {0:14}
  Point(n + 1) = {x[n], y[n], 0, 330};
EndFor
For n In {1:15}
  Line(n) = {n, n % 15 + 1};
EndFor
Curve Loop(1) = {1:15};
Plane Surface(1) = {1};
Physical Surface("valley") = {1};
Physical Curve("ridge", 1) = {14, 15};
Physical Curve("river", 2) = {6, 7, 8};

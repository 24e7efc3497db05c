// (-3, 9) x (-3, 3) less the unit disc, in blocks of quadrilaterals: a ring, and around it lines that follow the stream.
// The layers leave the circle along y = 1 and y = -1, which meet the ring's outer edge at x = 0.75 and x = -0.75.
Point(1) = {0, 0, 0};
x[] = {-3, -0.75, 0.75, 9}; y[] = {-3, -1, 1, 3}; columns[] = {2, 4, 6}; rows[] = {2, 4, 2};
For i In {0:3}
  For j In {0:3}
    Point(100 + 10 * i + j) = {x[i], y[j], 0};
  EndFor
EndFor
For k In {0:3}
  For n In {0:2}
    along = 100 + 10 * n + k; across = 100 + 10 * k + n;
    If (n == 1 && (k == 1 || k == 2))
      Circle(along) = {along, 1, along + 10}; Circle(100 + across) = {across, 1, across + 1};
    Else
      Line(along) = {along, along + 10}; Line(100 + across) = {across, across + 1};
    EndIf
    Transfinite Curve{along} = columns[n] + 1 Using Progression (n == 2 ? 1.25 : 1);
    Transfinite Curve{100 + across} = rows[n] + 1;
  EndFor
EndFor
For i In {0:2}
  For j In {0:2}
    If (i != 1 || j != 1)
      n = 100 + 10 * i + j;
      Curve Loop(n) = {n, 110 + n, -(n + 1), -(100 + n)}; Plane Surface(n) = {n};
    EndIf
  EndFor
EndFor

Point(2) = {-0.6, -0.8, 0}; Point(3) = {0.6, -0.8, 0}; Point(4) = {0.6, 0.8, 0}; Point(5) = {-0.6, 0.8, 0};
outer[] = {111, 121, 122, 112}; arcs[] = {111, 221, -112, -211};
For k In {0:3}
  Circle(1 + k) = {2 + k, 1, 2 + (k + 1) % 4}; Line(5 + k) = {2 + k, outer[k]};
EndFor
For k In {0:3}
  Curve Loop(1 + k) = {5 + k, arcs[k], -(5 + (k + 1) % 4), -(1 + k)}; Plane Surface(1 + k) = {1 + k};
EndFor
Transfinite Curve{1:4} = 5; Transfinite Curve{5:8} = 2;
Transfinite Surface{:}; Recombine Surface{:};

Physical Curve("inflow", 1) = {200:202}; Physical Curve("circle", 2) = {1:4};
Physical Curve("open", 3) = {100:120:10, 103:123:10, 230:232};
Physical Surface("fluid", 1) = {Surface{:}};
Mesh.ElementOrder = 2;

// A line along z; a square in the plane y = 2, periodic in x and z; or the cube over that square.
// Node tags start at 11. `make meshes` writes it in several formats.
DefineConstant[dim = 2, boxes = 0, skew = 0];
Mesh.FirstNodeTag = 11;
h = 0.3;
Point(1) = {0, 2, 0, h}; Point(2) = {skew, 2, 1, h};
Line(1) = {1, 2};
If (dim == 1)
  Physical Curve(7) = {1};
Else
  Point(3) = {1 + skew, 2, 1, h}; Point(4) = {1, 2, 0, h};
  Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
  Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
  Periodic Curve{3} = {1} Translate{1, 0, 0};
  Periodic Curve{2} = {4} Translate{skew, 0, 1};
  If (boxes) Transfinite Curve{1:4} = 4; Transfinite Surface{1}; Recombine Surface{1}; EndIf
EndIf
If (dim == 2)
  Physical Curve("left", 1) = {1}; Physical Curve(3) = {2, 3, 4};
  Physical Surface(7) = {1};
ElseIf (dim == 3)
  side[] = Extrude{0, 1, 0}{Surface{1};};
  If (boxes) Transfinite Curve{:} = 4; Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{:}; EndIf
  Periodic Surface{side[4]} = {side[2]} Translate{1, 0, 0};
  Periodic Surface{side[3]} = {side[5]} Translate{0, 0, 1};
  Physical Surface("wall", 2) = {1, side[0]};
  Physical Volume(7) = {side[1]};
EndIf

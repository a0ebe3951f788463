%YAML:1.0
---
image_width: 640
image_height: 480
camera_matrix: !!opencv-matrix
   rows: 3
   cols: 3
   dt: d
   data: [ 5.000000000e+02, 0.000000000e+00, 3.200000000e+02, 0.000000000e+00, 5.100000000e+02, 2.400000000e+02, 0.000000000e+00, 0.000000000e+00, 1.000000000e+00 ]
distortion_coefficients: !!opencv-matrix
   rows: 5
   cols: 1
   dt: d
   data: [ 0.000000000e+00, 0.000000000e+00, 0.000000000e+00, 0.000000000e+00, 0.000000000e+00 ]

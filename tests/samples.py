"""One camera and a few points, as each program stores them."""

ROS = """image_width: 640
image_height: 480
camera_matrix:
  data: [500, 0, 320, 0, 510, 240, 0, 0, 1]
distortion_coefficients:
  data: [-0.3, 0.1, 0.001, 0.002, 0]
"""
KALIBR = """cam0:
  camera_model: pinhole
  intrinsics: [500, 510, 320, 240]
  distortion_model: radtan
  distortion_coeffs: [-0.3, 0.1, 0.001, 0.002]
  resolution: [640, 480]
"""
TOML = """size = [ 640, 480,]
matrix = [ [ 500.0, 0.0, 320.0,], [ 0, 510, 240,], [ 0, 0, 1,],]
distortions = [-0.3, 0.1, 0.001, 0.002, 0]
"""
CAMERAS = {
    "ros": ROS + "distortion_model: plumb_bob\n",
    "transposed": ROS.replace("500, 0, 320, 0, 510, 240, 0, 0, 1", "500,0,0, 0,510,0, 320,240,1"),
    "decimal commas": ROS.replace(".", ","),
    "binned part": "width: 1400\nheight: 1000\nK: [1000, 0, 700, 0, 1020, 490, 0, 0, 1]\n"
    "D: [-0.3, 0.1, 0.001, 0.002, 0]\n"
    "binning_x: 2\nbinning_y: 2\nroi: {x_offset: 60, y_offset: 10, width: 1280, height: 960}\n---\n",
    "ost": "# oST version 5.0 parameters\n[image]\nwidth\n640\nheight\n480\n[narrow_stereo]\ncamera matrix\n"
    "500 0 320\n0 510 240\n0 0 1\n\ndistortion\n-0.3 0.1 0.001 0.002 0\n",
    "xml": '<?xml version="1.0"?>\n<opencv_storage><cameraResolution>640 480</cameraResolution>\n'
    "<cameraMatrix><data>500. 0. 320. 0. 510. 240. 0. 0. 1.</data></cameraMatrix>\n"
    "<dist_coeffs><data>-0.3 0.1 0.001 0.002 0.</data></dist_coeffs></opencv_storage>\n",
    "kalibr": KALIBR,
    "caliscope": "[cameras.0]\n" + TOML,
    "anipose": '[cam_0]\nname = "A"\n'
    + TOML
    + "rotation = [0, 0, 0]\ntranslation = [0, 0, 0]\n[metadata]\nerror = 1\n",
}
FISHEYES = {
    kind: text.replace("0.002, 0]", "0.002]").replace("-0.3, 0.1", "0.03, -0.01")
    for kind, text in {
        "ros": ROS + "distortion_model: equidistant\n",
        "older ros": ROS + "camera_model: equidistant\n",
        "opencv": ROS + "fisheye_model: 1\n",
        "kalibr": KALIBR.replace("radtan", "equidistant"),
        "anipose": "[cam_0]\n" + TOML + "fisheye = true\n",
    }.items()
}
TRC = (
    "PathFileType\nDataRate\tCameraRate\tNumMarkers\tUnits\n100\t100\t1\tmm\nFrame#\tTime\ta\n\t\tX1\tY1\tZ1\n"
    "1\t0\t1\t2\t3\n2\t0.01\t1\t2\t4\n"
)
TABLES = [
    TRC,
    "time,a_x,a_y,a_z,b_x,b_y,b_z\n0.0,1.5,-2.25,3.0,4.0,5.0,6.0\n0.01,1.5,2.5,3.5,,,\n",
    "scorer,net,net,net\nbodyparts,a,a,a\ncoords,x,y,z\n0,0.5,1,2\n1,0.6,1,2\n",
    "sync_index,point_id,x_coord,y_coord,z_coord,frame_time\n4,7,1,2,3,0.5\n4,9,4,5,6,0.5\n5,9,7,8,9,0.51\n",
    "Trajectories\n100\n,,top,,\nFrame,Sub Frame,X,Y,Z\n,,mm,mm,mm\n1,0,100,200,900\n2,0,100,200,901\n",
    "NO_OF_FRAMES\t2\nFREQUENCY\t100\nMARKER_NAMES\ta\n1\t0.00\t1\t2\t3\n2\t0.01\t1\t2\t4\n",
    "Format Version,1.23,Export Frame Rate,100,Length Units,Meters\n\n,Type,Marker,Marker,Marker\n,Name,a,a,a\n"
    ",,Position,Position,Position\nFrame,Time (Seconds),X,Y,Z\n0,0,1,2,3\n1,0.01,1,2,4\n",
]

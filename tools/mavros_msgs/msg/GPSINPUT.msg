uint8 GPS_FIX_TYPE_NO_FIX = 1
uint8 GPS_FIX_TYPE_3D_FIX = 3

std_msgs/Header header
uint8 fix_type
uint8 gps_id
uint16 ignore_flags
uint32 time_week_ms
uint16 time_week
int32 lat
int32 lon
float32 alt
float32 hdop
float32 vdop
float32 vn
float32 ve
float32 vd
float32 speed_accuracy
float32 horiz_accuracy
float32 vert_accuracy
uint8 satellites_visible
uint16 yaw

device_lib = static_library('device', 'device.c', 'loop.c', 'sim_loop.c', dependencies: common_dep)
device_dep = declare_dependency(link_with: device_lib, dependencies: common_dep)

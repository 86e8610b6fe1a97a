cmake_minimum_required(VERSION 3.18)
project(receiver CXX)

find_package(Torch REQUIRED)
add_executable(receiver receiver.cpp)
target_link_libraries(receiver PRIVATE torch)
target_compile_features(receiver PRIVATE cxx_std_20)

cmake_minimum_required(VERSION 3.15)
project(clean_wav C)

find_package(rtaec REQUIRED)
add_executable(clean_wav clean_wav.c)
target_link_libraries(clean_wav PRIVATE rtaec::rtaec)

cmake_minimum_required(VERSION 3.26)
project(faiss_tq_example LANGUAGES CXX)

find_package(faiss_tq CONFIG REQUIRED)

add_executable(search search.cpp)
target_link_libraries(search PRIVATE faiss_tq::faiss_tq)

#pragma once

#include <filesystem>
#include <string>
#include <utility>

namespace vqround {

/// Owns a file descriptor. A negative number, as a failed open() returns, means none.
class Descriptor {
 public:
  explicit Descriptor(int number = -1) : number_(number) {}
  ~Descriptor();
  Descriptor(Descriptor&& other) noexcept : number_(other.release()) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(number_, other.number_);
    return *this;
  }

  explicit operator bool() const { return number_ >= 0; }
  int get() const { return number_; }
  int release() { return std::exchange(number_, -1); }

 private:
  int number_;
};

/// Opens a file or a pipe for reading. Refuses a folder, and a file that is missing or forbidden.
Descriptor open_input(const std::filesystem::path& file);

/// What errno stands for, such as "no space left on device".
std::string system_cause();

}  // namespace vqround

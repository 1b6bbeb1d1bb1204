#include "files/file.h"

#include <sys/resource.h>
#include <sys/stat.h>

#include "base/errors.h"
#include "files/memory.h"
#include "support/checks.h"

namespace vqround {
namespace {

namespace fs = std::filesystem;

TEST(Files, WritesOfAnySizeArriveInOrder) {
  const ScratchFolder scratch;
  Random random(1);
  FileWriter writer(scratch.path() / "file");
  std::string expected;
  for (const size_t size : {0, 1, 100'000, 200'000, 3, 600'000, 7}) {
    const std::string part = random_bytes(random, size);
    writer.write(part);
    expected += part;
    EXPECT_EQ(writer.position(), expected.size());
  }
  writer.close();
  EXPECT_TRUE(content_of(scratch.path() / "file") == expected);
  EXPECT_TRUE(as_text(MappedFile(scratch.path() / "file").bytes()) == expected);
}

TEST(Files, AppendingStartsAtTheEnd) {
  const ScratchFolder scratch;
  FileWriter writer(scratch.write("file", "abc"), FileWriter::Mode::append);
  EXPECT_EQ(writer.position(), 3U);
  writer.write("d");
  writer.close();
  EXPECT_EQ(content_of(scratch.path() / "file"), "abcd");
}

TEST(Files, AFullDiskIsReportedEvenForBufferedBytes) {
  EXPECT_THAT([] { write_file("/dev/full", "x"); }, testing::ThrowsMessage<Error>(says("no space", "free some")));
}

TEST(Files, AWriteToAMappingLeavesTheFileAlone) {
  const ScratchFolder scratch;
  const MappedFile mapped(scratch.write("file", "abc"));
  const_cast<std::byte&>(mapped.bytes()[0]) = std::byte{'x'};
  EXPECT_EQ(content_of(scratch.path() / "file"), "abc");
}

TEST(Files, EvictedPagesAreReadAgain) {
  const ScratchFolder scratch;
  Random random(2);
  const std::string bytes = random_bytes(random, 200'000);
  const MappedFile mapped(scratch.write("file", bytes));
  mapped.evict(mapped.bytes().subspan(5, 150'000));
  EXPECT_TRUE(as_text(mapped.bytes()) == bytes);
}

TEST(Files, ACopyOfALinkToAReadOnlyFileIsAnOrdinaryFile) {
  const ScratchFolder scratch;
  fs::permissions(scratch.write("blob", "a\r\nb"), fs::perms::owner_read);
  fs::create_symlink("blob", scratch.path() / "link");
  copy_bytes(scratch.path() / "link", scratch.path() / "copy");
  const fs::file_status status = fs::symlink_status(scratch.path() / "copy");
  EXPECT_TRUE(is_regular_file(status));
  EXPECT_NE(status.permissions() & fs::perms::owner_write, fs::perms::none);
  EXPECT_EQ(content_of(scratch.path() / "copy"), "a\r\nb");
}

TEST(Files, WhatCannotBeReadIsRefusedWithItsCause) {
  const ScratchFolder scratch;
  fs::create_symlink("gone", scratch.path() / "link");
  ASSERT_EQ(mkfifo((scratch.path() / "pipe").c_str(), 0600), 0);
  EXPECT_THAT(refusal([&] { content_of(scratch.path() / "gone"); }), says("gone", "does not exist"));
  EXPECT_THAT(refusal([&] { content_of(scratch.path() / "link"); }), says("link to a file that does not exist"));
  EXPECT_THAT(refusal([&] { content_of(scratch.path()); }), says("is a folder"));
  EXPECT_THAT(refusal([&] { const MappedFile mapped(scratch.path() / "pipe"); }), says("pipe or a device"));
  EXPECT_THAT(refusal([&] { read_bytes(scratch.write("five", "12345"), 4); }), says("five", "limit of 4 B"));
  EXPECT_EQ(read_bytes(scratch.path() / "five", 5), "12345");
}

TEST(Memory, TheTightestLimitCountsAndCachedFilesAreFree) {
  const ScratchFolder root;
  root.write("proc/meminfo", "MemTotal: 9000 kB\nMemAvailable:    8000 kB\n");
  EXPECT_EQ(available_memory(root.path()), 8000U * 1024);

  root.write("proc/self/cgroup", "0::/job/step\n");
  root.write("sys/fs/cgroup/job/step/memory.max", "max\n");
  root.write("sys/fs/cgroup/job/memory.max", "5000\n");
  root.write("sys/fs/cgroup/job/memory.current", "4000\n");
  root.write("sys/fs/cgroup/job/memory.stat", "anon 1000\ninactive_file 2500\nactive_file 500\n");
  EXPECT_EQ(available_memory(root.path()), 4000U);

  root.write("proc/self/cgroup", "5:cpu,cpuacct:/\n4:memory:/not/mounted/here\n");
  root.write("sys/fs/cgroup/memory/memory.limit_in_bytes", "3000\n");
  root.write("sys/fs/cgroup/memory/memory.usage_in_bytes", "3100\n");
  EXPECT_EQ(available_memory(root.path()), 0U);
}

TEST(Memory, TheAddressSpaceLimitCounts) {
  const ScratchFolder root;
  root.write("proc/self/status", "VmSize:\t1000 kB\n");
  rlimit before = {};
  ASSERT_EQ(getrlimit(RLIMIT_AS, &before), 0);
  const rlimit lowered = {std::min(before.rlim_max, rlim_t{1} << 46), before.rlim_max};
  ASSERT_EQ(setrlimit(RLIMIT_AS, &lowered), 0);
  EXPECT_EQ(available_memory(root.path()), lowered.rlim_cur - 1000 * 1024);
  setrlimit(RLIMIT_AS, &before);
}

TEST(Memory, ThePeakOutlastsTheMemoryThatMadeIt) {
  constexpr size_t size = 50'000'000;
  EXPECT_EQ(std::string(size, 'x').back(), 'x');
  EXPECT_GT(peak_memory(), size);
}

}  // namespace
}  // namespace vqround

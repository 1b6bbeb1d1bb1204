#include "files/atomic.h"

#include <csignal>
#include <thread>

#include "base/errors.h"
#include "support/checks.h"

namespace vqround {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

constexpr StagedOutput::Kind single_file = StagedOutput::Kind::file;

void publish(const std::filesystem::path& destination, bool replace, const std::string& name) {
  StagedOutput output(destination, replace);
  write_file(output.path() / name, name);
  output.commit();
}

TEST(StagedOutput, AppearsOnlyOnCommit) {
  const ScratchFolder scratch;
  {
    StagedOutput output(scratch.path() / "runs" / "é out/", false);
    write_file(output.path() / "a", "a");
    EXPECT_FALSE(exists(scratch.path() / "runs" / "é out"));
    output.commit();
  }
  EXPECT_THAT(names_in(scratch.path() / "runs"), ElementsAre("é out"));
  EXPECT_THAT(names_in(scratch.path() / "runs" / "é out"), ElementsAre("a"));
}

TEST(StagedOutput, LeavesNothingAndKeepsTheOldOutputWithoutCommit) {
  const ScratchFolder scratch;
  scratch.write("out/old", "");
  write_file(StagedOutput(scratch.path() / "out", true).path() / "new", "");
  EXPECT_THAT(names_in(scratch.path()), ElementsAre("out"));
  EXPECT_THAT(names_in(scratch.path() / "out"), ElementsAre("old"));
}

TEST(StagedOutput, ReplacesAFolderOnlyWhenAskedOrEmpty) {
  const ScratchFolder scratch;
  const std::filesystem::path out = scratch.path() / "out";
  create_directory(out);
  publish(out, false, "first");
  EXPECT_THAT(refusal([&] { publish(out, false, "second"); }), says("out", "already exists"));
  publish(out, true, "third");
  EXPECT_THAT(names_in(out), ElementsAre("third"));
  EXPECT_THAT(names_in(scratch.path()), ElementsAre("out"));
}

TEST(StagedOutput, ALinkStandsForItsTarget) {
  const ScratchFolder scratch;
  create_directory(scratch.path() / "target");
  std::filesystem::create_directory_symlink("target", scratch.path() / "link");
  publish(scratch.path() / "link", false, "a");
  EXPECT_TRUE(is_symlink(scratch.path() / "link"));
  EXPECT_THAT(names_in(scratch.path() / "target"), ElementsAre("a"));
}

TEST(StagedOutput, AFileIsNotOverwrittenByARunThatCameSecond) {
  const ScratchFolder scratch;
  const std::filesystem::path out = scratch.path() / "model.gguf";
  StagedOutput first(out, false, single_file);
  StagedOutput second(out, false, single_file);
  StagedOutput forced(out, true, single_file);
  write_file(first.path(), "first");
  write_file(second.path(), "second");
  write_file(forced.path(), "forced");
  first.commit();
  EXPECT_THAT(refusal([&] { second.commit(); }), says("another run"));
  EXPECT_EQ(content_of(out), "first");
  forced.commit();
  EXPECT_EQ(content_of(out), "forced");
}

TEST(StagedOutput, RacingRunsNeverMix) {
  for (const bool replace : {false, true}) {
    const ScratchFolder scratch;
    std::vector<std::string> outcomes(6);
    std::vector<std::jthread> runs;
    runs.reserve(outcomes.size());
    for (size_t i = 0; i < outcomes.size(); ++i) {
      runs.emplace_back(
          [&, i] { outcomes[i] = refusal([&] { publish(scratch.path() / "out", replace, std::to_string(i)); }); });
    }
    runs.clear();
    EXPECT_THAT(outcomes, testing::Contains("not refused").Times(replace ? 6 : 1));
    EXPECT_THAT(names_in(scratch.path()), ElementsAre("out"));
    EXPECT_THAT(names_in(scratch.path() / "out"), testing::SizeIs(1));
  }
}

TEST(StagedOutputDeathTest, WhatAKilledRunLeftIsRemovedAndWhatALiveOneMakesIsNot) {
  const ScratchFolder scratch;
  const StagedOutput live(scratch.path() / "live", false);
  const auto die_while_writing = [&] {
    const StagedOutput doomed(scratch.path() / "out", false);
    write_file(doomed.path() / "half", "");
    raise(SIGKILL);
  };
  EXPECT_EXIT(die_while_writing(), testing::KilledBySignal(SIGKILL), "");
  EXPECT_THAT(names_in(scratch.path()), testing::SizeIs(2));
  publish(scratch.path() / "out", false, "whole");
  EXPECT_THAT(names_in(scratch.path()), ElementsAre(live.path().parent_path().filename(), "out"));
  EXPECT_THAT(names_in(scratch.path() / "out"), ElementsAre("whole"));
}

TEST(Destinations, WhatCommitWouldFailOnIsRefusedAtTheStart) {
  const ScratchFolder scratch;
  const std::filesystem::path file = scratch.write("file", "");
  EXPECT_THAT(refusal([&] { check_destination(file, true); }), says("not a folder"));
  EXPECT_THAT(refusal([&] { check_destination(file, false, single_file); }), says("already exists"));
  EXPECT_THAT(refusal([&] { check_destination(scratch.path(), true, single_file); }), says("not a plain file"));
  EXPECT_THAT(refusal([&] { check_destination(file / "a" / "b", false); }), says("cannot write", "not a directory"));
  EXPECT_THAT(refusal([&] { check_destination(scratch.path() / std::string(300, 'x'), false); }), says("too long"));
  EXPECT_THAT(refusal([] { check_destination(".", true); }), says("current folder"));
  EXPECT_THAT(refusal([] { check_destination("", false); }), says("empty"));
  EXPECT_THAT(refusal([&] { check_writable(file / "a"); }), says("cannot write"));
}

TEST(Destinations, ChecksOfAPathThatDoesNotExistCreateNothing) {
  const ScratchFolder scratch;
  const std::filesystem::path deep = scratch.path() / "a" / "b" / "c";
  check_writable(deep);
  check_destination(deep, false);
  EXPECT_GT(free_disk(deep), 0U);
  EXPECT_LE(free_disk(deep), space(scratch.path()).capacity);
  EXPECT_THAT(names_in(scratch.path()), IsEmpty());
}

}  // namespace
}  // namespace vqround

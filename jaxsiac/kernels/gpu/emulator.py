"""A thread's code on the CPU, one thread at a time, to prove a GPU's kernels without a GPU.

All memory starts as NaN. The launch runs twice, with the blocks and the threads in opposite orders. It fails unless
the two agree in every bit, and all threads of a block always wait at the same barrier.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jaxtyping import Array

from .. import machine
from ..emitter import rounded_up
from ..tiling import HEADER, plan_tasks
from .threads import SHARED, ThreadCode

# After the runtime's header, the table holds a %Launch, and the size of each result in bytes.
_EMULATOR = """
;                blocks threads shared-bytes private-bytes thread-bytes operands results
%Launch = type { i32,   i32,    i32,         i32,          i32,         i32,     i32 }

declare ptr @jaxsiac_data(ptr, i64)
declare ptr @memset(ptr, i32, i64)
declare i32 @memcmp(ptr, ptr, i64)

define internal i1 @body(ptr %table, ptr %arguments, ptr %results, ptr %memory, i64 %task) nounwind {
start:
  %launch.at = getelementptr i32, ptr %table, i64 HEADER
  %launch = load %Launch, ptr %launch.at
  %sizes = getelementptr %Launch, ptr %launch.at, i64 1
  %operands = extractvalue %Launch %launch, 5
  %count = extractvalue %Launch %launch, 6
  %all = add i32 %operands, %count
  %first = alloca ptr, i32 %all
  %second = alloca ptr, i32 %all
  br label %next_buffer

; Each order of the threads has results of its own.
next_buffer:
  %number = phi i32 [0, %start], [%number.next, %listed]
  %number.next = add i32 %number, 1
  %is_operand = icmp slt i32 %number, %operands
  br i1 %is_operand, label %operand, label %result

operand:
  %argument = sext i32 %number.next to i64
  %given = call ptr @jaxsiac_data(ptr %arguments, i64 %argument)
  br label %listed

result:
  %rank = sub i32 %number, %operands
  %own = call ptr @spoilt(ptr %results, ptr %sizes, i32 %rank)
  %twin.rank = add i32 %rank, %count
  %twin = call ptr @spoilt(ptr %results, ptr %sizes, i32 %twin.rank)
  br label %listed

listed:
  %of_first = phi ptr [%given, %operand], [%own, %result]
  %of_second = phi ptr [%given, %operand], [%twin, %result]
  %first.at = getelementptr ptr, ptr %first, i32 %number
  %second.at = getelementptr ptr, ptr %second, i32 %number
  store ptr %of_first, ptr %first.at
  store ptr %of_second, ptr %second.at
  %is_more = icmp slt i32 %number.next, %all
  br i1 %is_more, label %next_buffer, label %run

run:
  %forwards = call i1 @run(%Launch %launch, ptr %first, ptr %memory, i1 false)
  %backwards = call i1 @run(%Launch %launch, ptr %second, ptr %memory, i1 true)
  %in_step = and i1 %forwards, %backwards
  br label %compare

compare:
  %compared = phi i32 [0, %run], [%compared.next, %compare]
  %was_sound = phi i1 [%in_step, %run], [%is_sound, %compare]
  %place = add i32 %operands, %compared
  %a.at = getelementptr ptr, ptr %first, i32 %place
  %b.at = getelementptr ptr, ptr %second, i32 %place
  %a = load ptr, ptr %a.at
  %b = load ptr, ptr %b.at
  %size = call i64 @size(ptr %sizes, i32 %compared)
  %difference = call i32 @memcmp(ptr %a, ptr %b, i64 %size)
  %is_same = icmp eq i32 %difference, 0
  %is_sound = and i1 %was_sound, %is_same
  %compared.next = add i32 %compared, 1
  %is_another = icmp slt i32 %compared.next, %count
  br i1 %is_another, label %compare, label %done

done:
  ret i1 %is_sound
}

; All blocks, each from barrier to barrier. It gives whether the threads of each kept in step.
define internal i1 @run(%Launch %launch, ptr %buffers, ptr %memory, i1 %is_reversed) nounwind {
start:
  %blocks = extractvalue %Launch %launch, 0
  %threads = extractvalue %Launch %launch, 1
  %shared_bytes = extractvalue %Launch %launch, 2
  %private_bytes = extractvalue %Launch %launch, 3
  %thread_bytes = extractvalue %Launch %launch, 4
  %own_bytes = mul i32 %threads, %thread_bytes
  %bytes.32 = add i32 %shared_bytes, %own_bytes
  %bytes = sext i32 %bytes.32 to i64
  %shared = addrspacecast ptr %memory to SHARED
  %own = getelementptr i8, ptr %memory, i32 %shared_bytes
  br label %next_block

next_block:
  %blocks_done = phi i32 [0, %start], [%blocks_done.next, %block_done]
  %block = call i32 @in_turn(i32 %blocks_done, i32 %blocks, i1 %is_reversed)
  call ptr @memset(ptr %memory, i32 255, i64 %bytes)
  br label %next_stretch

next_stretch:
  %resume = phi i32 [0, %next_block], [%barrier, %stretch_done]
  br label %next_thread

next_thread:
  %threads_done = phi i32 [0, %next_stretch], [%threads_done.next, %thread_done]
  %of_others = phi i32 [-1, %next_stretch], [%barrier, %thread_done]
  %thread = call i32 @in_turn(i32 %threads_done, i32 %threads, i1 %is_reversed)
  %offset = mul i32 %thread, %thread_bytes
  %private = getelementptr i8, ptr %own, i32 %offset
  %scratch = getelementptr i8, ptr %private, i32 %private_bytes
  %barrier = call i32 @thread(ptr %buffers, SHARED %shared, ptr %private, ptr %scratch, i32 %block, i32 %thread,
                              i32 %resume)
  %is_first = icmp eq i32 %threads_done, 0
  %is_same = icmp eq i32 %barrier, %of_others
  %is_in_step = or i1 %is_first, %is_same
  br i1 %is_in_step, label %thread_done, label %apart

thread_done:
  %threads_done.next = add i32 %threads_done, 1
  %more_threads = icmp slt i32 %threads_done.next, %threads
  br i1 %more_threads, label %next_thread, label %stretch_done

stretch_done:
  %has_ended = icmp eq i32 %barrier, 0
  br i1 %has_ended, label %block_done, label %next_stretch

block_done:
  %blocks_done.next = add i32 %blocks_done, 1
  %more_blocks = icmp slt i32 %blocks_done.next, %blocks
  br i1 %more_blocks, label %next_block, label %done

done:
  ret i1 true

apart:
  ret i1 false
}

define internal i32 @in_turn(i32 %done, i32 %count, i1 %is_reversed) nounwind {
  %left = sub i32 %count, %done
  %from_the_end = sub i32 %left, 1
  %number = select i1 %is_reversed, i32 %from_the_end, i32 %done
  ret i32 %number
}

; A result, filled with NaN.
define internal ptr @spoilt(ptr %results, ptr %sizes, i32 %rank) nounwind {
  %number = sext i32 %rank to i64
  %data = call ptr @jaxsiac_data(ptr %results, i64 %number)
  %size = call i64 @size(ptr %sizes, i32 %rank)
  call ptr @memset(ptr %data, i32 255, i64 %size)
  ret ptr %data
}

define internal i64 @size(ptr %sizes, i32 %rank) nounwind {
  %size.at = getelementptr i32, ptr %sizes, i32 %rank
  %size.32 = load i32, ptr %size.at
  %size = zext i32 %size.32 to i64
  ret i64 %size
}
""".replace("HEADER", str(HEADER)).replace("SHARED", SHARED)


def launched(code: ThreadCode, blocks: int, results: Sequence[Any], operands: Sequence[Array]) -> list[Array]:
    """The results, of these shapes and dtypes, from an emulated launch of this many blocks."""
    # The C library stands in for NVIDIA's.
    thread = code.with_barriers(r"ret i32 \1").replace("@__nv_", "@")
    shared, private, scratch = (rounded_up(x, 8) for x in (code.shared_bytes, code.private_bytes, code.scratch_bytes))
    launch = [blocks, code.threads, shared, private, private + scratch, len(operands), len(results)]
    twice = [*results, *results]
    sizes = [x.size * x.dtype.itemsize for x in twice]
    table = plan_tasks(1, shared + code.threads * (private + scratch), *launch, *sizes)
    return list(jax.ffi.ffi_call(machine.handler_of(thread + _EMULATOR), twice)(table, *operands)[: len(results)])
